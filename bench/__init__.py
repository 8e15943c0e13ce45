"""Runs the CPU benchmarks of quip_bench, and reports on their JSON output."""
