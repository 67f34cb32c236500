"""The inverse problems: objectives on the pyadjoint tape, minimised by TAO."""
