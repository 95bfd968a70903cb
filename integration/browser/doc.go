// Package browser tests the admin page in headless Chromium. It is a module of its own, so that the
// browser's driver stays out of the library's dependencies.
//
// The tests find chromium on PATH, or take $CHROMIUM. With $SCREENSHOTS set to a directory, they save
// pictures of the page there.
package browser
