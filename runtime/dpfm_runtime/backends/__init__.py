"""The devices that run a bundle's graphs."""
