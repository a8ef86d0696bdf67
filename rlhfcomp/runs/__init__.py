"""What a run keeps on disk: its folder, its checkpoints, its verdict log and the votes on it."""
