package cache

import "sync"

var named struct {
	sync.Mutex
	managers map[string]*Manager
}

// Default returns the manager that [Named] gives for "default".
func Default() *Manager {
	m, _ := Named("default") // only a bad name fails
	return m
}

// Named returns the process's manager of that name, which it makes if there is none or it was closed. Such
// a manager has no log and the default configuration. Those from [NewManager] are not found by name.
func Named(name string) (*Manager, error) {
	named.Lock()
	defer named.Unlock()
	if m := named.managers[name]; m != nil && m.Err() == nil {
		return m, nil
	}
	m, err := NewManager(ManagerConfig{Name: name})
	if err != nil {
		return nil, err
	}
	if named.managers == nil {
		named.managers = map[string]*Manager{}
	}
	named.managers[name] = m
	return m, nil
}
