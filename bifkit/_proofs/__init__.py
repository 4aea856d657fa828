"""Signs of expressions, by exact algebra and by interval arithmetic."""
