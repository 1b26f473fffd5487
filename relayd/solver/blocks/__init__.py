"""The stages that one block of rows goes through. A row never depends on its neighbours."""
