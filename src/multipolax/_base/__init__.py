"""What every layer stands on: checks of input, the order of modes, ladders and scale factors."""
