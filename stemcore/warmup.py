"""`python -m stemcore.warmup` compiles the kernels, and then exits."""

from stemcore.workflow.compilation import main

if __name__ == "__main__":
    main()
