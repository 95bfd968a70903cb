package throwaway

import "syscall"

func dieWithParent(attr *syscall.SysProcAttr) { attr.Pdeathsig = quitSignal }
