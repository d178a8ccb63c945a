"""The benchmark. Run it as scripts/benchmark."""
