"""Mathematics of whole distributions."""
