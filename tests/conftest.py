import os

import torch

# The matrices in the tests are small, and test processes run side by side.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)
