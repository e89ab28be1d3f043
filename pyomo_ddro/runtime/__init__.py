"""What a running solve needs besides its problem: the clock, threads, progress and memory."""
