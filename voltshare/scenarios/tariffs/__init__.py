"""What prosumers are charged: tariffs, network fees and the surcharge that recovers the network's income."""
