"""What passes are made of and run by: their base classes, the parser, and the context."""
