package throwaway

import "syscall"

// quitSignal is the only signal that Windows can deliver.
const quitSignal = syscall.SIGKILL

func serverAccount() (*account, error) { return nil, nil }

func processAttributes(*account) *syscall.SysProcAttr { return nil }
