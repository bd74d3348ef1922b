"""Edge lists and square matrices, as text or in workbooks."""
