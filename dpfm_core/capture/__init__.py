"""Raw captures: finding the subject, and giving a cloud a surface."""
