"""t2f_located: the paper's encoder, decoder and physics loss, told where the vehicle is."""
