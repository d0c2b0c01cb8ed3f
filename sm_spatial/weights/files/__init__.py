"""Read and write weights files."""
