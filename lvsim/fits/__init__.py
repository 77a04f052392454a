"""A fit as the user meets it: `lvsim.fit`, and a `Fit` that joins the model to its report."""
