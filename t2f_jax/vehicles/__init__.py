"""The swimmer, its soft actor-critic, and the tracks that vehicles leave."""
