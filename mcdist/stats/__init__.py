"""Mathematics on plain arrays. Private: the labelled forms are in `mcdist`."""
