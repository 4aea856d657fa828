"""A result as one interactive page. Python chooses what to show, and `page/` shows it."""
