"""The Hydra entry points, `torchgm-train` and `torchgm-predict`."""
