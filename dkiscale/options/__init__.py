"""What the user can choose, each declared once. Nothing here imports a numerical library."""
