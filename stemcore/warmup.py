"""`python -m stemcore.warmup` compiles the kernels, and then exits. Its child processes name their rehearsals."""

import gc
import sys

from stemcore.workflow.compilation import end_with_parent, fill_cache
from stemcore.workflow.rehearsals import REHEARSALS

if __name__ == "__main__":
    gc.set_threshold(200_000)  # the compiler makes many lasting objects, and would spend long on searching them
    if len(sys.argv) == 1:
        fill_cache()
    else:
        end_with_parent()
    for name in sys.argv[1:] or ("default", "doubles", "paper"):
        REHEARSALS[name]()
    gc.freeze()
