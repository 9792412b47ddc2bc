"""What is kept on disk: atomic files, the cache, bundles and format versions."""
