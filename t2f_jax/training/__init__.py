"""The sharded step, the loop and checkpoints: nothing about any one model."""
