package mysqlrules

// ForgetServer has the server's version and settings read again, since a new connection may lead to another.
func (r *Resource) ForgetServer() { r.server.Store(nil) }
