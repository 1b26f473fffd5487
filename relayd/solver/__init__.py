"""The solver. Importing `library` or `slots.kernel` compiles it, and no other part does."""
