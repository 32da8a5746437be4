"""What several plugins share: the string model, forces on its reel, drawing and scenario files."""
