"""With this folder on PYTHONPATH, every process lacks what a stock CUDA image may lack."""

import sys

FILE_READERS = [
    "arro3",
    "defusedxml",
    "edfio",
    "h5py",
    "openpyxl",
    "pydicom",
    "safetensors",
    "wfdb",
]
CONVERTERS = ["skl2onnx"]
JSONARGPARSE_EXTRAS = ["docstring_parser", "typeshed_client"]
TEST_TOOLS = ["antropy", "hypothesis", "neurokit2", "sierraecg", "sleepecg", "vmdpy", "xdist"]

# Importing a name that stands for None raises ModuleNotFoundError.
sys.modules.update(dict.fromkeys(FILE_READERS + CONVERTERS + JSONARGPARSE_EXTRAS + TEST_TOOLS))
