"""Where this process stands among those of a run, as its launcher's environment tells."""

import os


def launched_outside() -> bool:
    """Whether `torchrun` or `srun` started each process, so that we start none."""
    return "LOCAL_RANK" in os.environ or (
        "SLURM_NTASKS" in os.environ
        and os.environ.get("SLURM_JOB_NAME") not in ("bash", "interactive")
    )


def writes_outputs() -> bool:
    """Whether this is the first process of the first machine."""
    for key in ("RANK", "SLURM_PROCID", "NODE_RANK"):
        if key in os.environ:
            return os.environ[key] == os.environ.get("LOCAL_RANK", "0") == "0"
    return os.environ.get("LOCAL_RANK", "0") == "0"
