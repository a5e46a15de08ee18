"""The verb `denoise`, and its helpers."""
