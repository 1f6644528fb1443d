"""XLA's settings for quick compilation, which is almost all of the suite's time."""

from importlib.metadata import version

# XLA's own passes still run; LLVM's do not.
FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):  # Its older code generator is twice as quick.
    FLAGS += " --xla_cpu_use_fusion_emitters=false"

if __name__ == "__main__":
    print(FLAGS)
