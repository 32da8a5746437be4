"""Steps that adapt, meet events and breakpoints, and give output between them."""
