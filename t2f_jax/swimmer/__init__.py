"""The paper's swimmer, its soft actor-critic (SAC), and the tracks that vehicles leave."""
