"""What is known of a brain: its tissues, regions, compartments, walls and organs."""
