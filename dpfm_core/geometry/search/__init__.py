"""What lies near what, through space or along a surface."""
