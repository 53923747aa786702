"""Problems made of CasADi expressions: their exact derivatives, and their fast evaluation."""
