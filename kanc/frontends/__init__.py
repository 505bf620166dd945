"""Front ends: from checkpoints and live modules to graphs."""
