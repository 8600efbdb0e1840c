"""The basis search: fixed units at several scales, of which only the output weights are fitted."""
