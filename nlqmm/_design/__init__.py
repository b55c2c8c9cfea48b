"""Terms and columns into F and G, and the checks that the data can estimate them."""
