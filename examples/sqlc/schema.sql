create table if not exists account (
  id bigint primary key,
  balance bigint not null check (balance >= 0)
);
