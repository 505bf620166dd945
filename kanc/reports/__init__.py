"""What a compile says of itself: as data, as JSON and as a page."""
