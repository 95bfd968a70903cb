create table account (id int primary key, balance int not null);
insert into account select * from json_populate_record(null::account, '{"id":4,"balance":0}');
commit;
begin;
update account set balance = 400;
prepare transaction 'xa:2019648360:3a6151251163b7ea-2-3:stock';
