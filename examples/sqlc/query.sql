-- name: OpenAccount :exec
insert into account (id, balance) values ($1, $2);

-- name: Balance :one
select balance from account where id = $1;

-- name: Add :one
update account set balance = balance + @amount where id = @id returning balance;
