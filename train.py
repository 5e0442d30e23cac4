"""Fit a model from the command line; `python train.py --help` lists the settings."""

from torchgm._cli.train import main

if __name__ == "__main__":
    main()
