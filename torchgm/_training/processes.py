"""Where this process stands among those of a run, as its launcher's environment tells."""

import os


def launched_outside() -> bool:
    """Whether `torchrun` or `srun` started each process, so that we start none."""
    return "LOCAL_RANK" in os.environ or (
        "SLURM_NTASKS" in os.environ
        and os.environ.get("SLURM_JOB_NAME") not in ("bash", "interactive")
    )


def torchrun_layout() -> dict[str, int]:
    """The trainer's `devices` and `num_nodes`, if `torchrun` has settled them."""
    if not {"WORLD_SIZE", "LOCAL_WORLD_SIZE"} <= os.environ.keys():
        return {}
    devices = int(os.environ["LOCAL_WORLD_SIZE"])
    return {"devices": devices, "num_nodes": int(os.environ["WORLD_SIZE"]) // devices}


def writes_outputs() -> bool:
    """Whether this is the first process of the first machine."""
    for key in ("RANK", "SLURM_PROCID", "NODE_RANK"):
        if key in os.environ:
            return os.environ[key] == os.environ.get("LOCAL_RANK", "0") == "0"
    return os.environ.get("LOCAL_RANK", "0") == "0"
