"""Tables, lists and settings."""
