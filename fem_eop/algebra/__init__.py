"""Pointwise formulas: kept as the user wrote them, differentiated, evaluated and analysed."""
