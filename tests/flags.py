"""XLA's settings for quick compilation, which is almost all of the suite's time."""

# XLA's own passes still run; LLVM's do not.
FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
