"""Matches and registrations, and the files that they are kept in."""
