"""`replay`: running a trace through the daemons' scheduler and cache policy, and LRU and HPF."""
