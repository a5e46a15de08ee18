"""Other tools' tensor images."""
