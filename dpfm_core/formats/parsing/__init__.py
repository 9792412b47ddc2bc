"""What the readers share: text, rows, archives and limits."""
