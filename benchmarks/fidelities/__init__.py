"""What a range of fidelities, and skipping outputs, are worth."""
