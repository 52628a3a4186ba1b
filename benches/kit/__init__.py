"""What the benchmark and the soaks share."""
