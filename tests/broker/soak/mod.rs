//! Every front end at once, for as long as asked.
