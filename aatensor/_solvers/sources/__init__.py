"""Sources ``sum_k v_k(t) F_k(x)``, and Duhamel's integral over time that solves for them."""
